"""SoapySDR devices."""
