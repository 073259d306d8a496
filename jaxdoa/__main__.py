"""`python -m jaxdoa` is the `jaxdoa` command."""

from jaxdoa.cli import main

if __name__ == "__main__":
    main()
