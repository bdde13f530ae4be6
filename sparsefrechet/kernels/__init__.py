"""The three-term recurrence of Faber polynomials in the block operator, on which every series in A runs."""
