"""What the receiver saw in a recording, as a picture and in words."""
