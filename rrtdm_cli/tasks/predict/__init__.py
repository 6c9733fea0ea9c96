"""`rrtdm predict`: the values of new calves, from the stored marker effects."""
