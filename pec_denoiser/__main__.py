"""`python -m pec_denoiser` is the same as `pec-denoiser`."""

from pec_denoiser.cli import main

if __name__ == "__main__":
    main()
