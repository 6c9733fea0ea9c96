"""The stages that `rrtdm run` leaves out."""
