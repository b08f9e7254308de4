"""`sample`: series at sites and over polygons."""
