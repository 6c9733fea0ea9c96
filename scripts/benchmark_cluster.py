"""Time `solve` on one, two and four MPI ranks, and measure what each holds and sends."""

from benchmarking import manifest, population, prepare, rrtdm


def cluster() -> None:
    rrtdm("run", file := population(1_000_000), "--until", "datum")
    rrtdm("solve", population(100_000), "--force", ranks=2)  # compiles
    for ranks in (1, 2, 4):
        rrtdm("solve", file, "--force", "--threads", 1, ranks=ranks)
        found = manifest(file)
        by_rank = found.get("by_rank", [found | {"bytes_a_round": 0}])
        print(
            f"{ranks} ranks of one thread: {found['seconds']:.1f} s, {found['rounds']} rounds", found["seconds_by_step"]
        )
        print("  MiB:", *(rank["peak_memory_mb"] for rank in by_rank))
        print("  MB sent a round:", *(f"{rank['bytes_a_round'] / 1e6:.1f}" for rank in by_rank))


if __name__ == "__main__":
    prepare()
    cluster()
