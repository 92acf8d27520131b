"""Many recordings, or long ones, received in spans that can run anywhere and in any order."""
