"""What a payload says. Bytes go in and plain fields come out; anyone may have sent the bytes."""
