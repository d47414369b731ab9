"""`python -m jaxncc`."""

from jaxncc.cli import main

main()
