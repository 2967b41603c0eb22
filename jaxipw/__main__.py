"""`python -m jaxipw`."""

from jaxipw.cli import main

if __name__ == "__main__":
    main()
