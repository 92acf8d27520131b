"""The receivers that the paper compares itself with, and what they and the paper's need to run on a stream."""
