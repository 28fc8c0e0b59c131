"""``python -m pyhf_gvm``."""

from pyhf_gvm.cli import main

if __name__ == "__main__":
    main()
