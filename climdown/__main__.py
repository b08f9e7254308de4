from climdown.cli.app import main

main()
