"""One nonlinear model of y: a sum of products of simple shapes, found by greedy search."""
