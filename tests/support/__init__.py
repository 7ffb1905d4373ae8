"""What tests and benchmarks share. Test modules import each other's code only from here."""
