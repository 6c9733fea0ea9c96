"""One module a stage of the pipeline: load, call the mathematics, write. `contract.py` says what each offers."""
