"""The exchangeable parts of the operator family, and the pipeline that joins them."""
