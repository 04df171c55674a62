"""`python -m tpwd_jax` is the `tpwd` command."""

from tpwd_jax.cli import main

if __name__ == "__main__":
    main(prog_name="tpwd")
