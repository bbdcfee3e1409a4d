"""From standardised columns to a design that holds each column and its knockoff copies."""
