"""Facts about radios: hardware, parameters, time on air and path loss."""
