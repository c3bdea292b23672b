import pytest

from misspec.cli.run import snakemake_command


@pytest.mark.parametrize("spelling", [["--profile", "misspec-slurm"], ["--profile=misspec-slurm"]])
def test_the_slurm_profile_in_either_spelling(spelling):
    command = snakemake_command(spelling)
    assert command[-1].endswith("workflow/profiles/slurm")
    assert "--cores" not in command


@pytest.mark.parametrize("given", [["-c1"], ["-c", "2"], ["--cores=3"], ["-j", "4"], ["-nc1"]])
def test_cores_that_were_given_stand(given):
    assert "all" not in snakemake_command(given)


@pytest.mark.parametrize("given", [[], ["empirical", "--config", "seed=1"], ["--conda-prefix=c"]])
def test_every_core_is_the_default(given):
    assert snakemake_command(given)[5:] == ["--cores", "all", *given]
