"""What the checks for mistakes add to `prep`, against release 0.1.0, which had none of them."""

import pyarrow.csv
import pyarrow.parquet as pq
from benchmarking import first_release, population, rrtdm

COWS, REPEATS = 1_000_000, 3


def main() -> None:
    file = population(COWS)
    if not (text := file.with_name("records.csv")).exists():
        pyarrow.csv.write_csv(pq.read_table(file.with_name("records.parquet")), text)
    for records in ("records.parquet", "records.csv"):
        command = ["prep", file, "--force", "--set", f"records.file={records}", "--output", file.with_name("checks")]
        times = [[rrtdm(*command, source=source) for source in (first_release(), None)] for _ in range(REPEATS + 1)]
        then, now = map(min, zip(*times, strict=True))
        print(f"{records}: {then:.1f} s without the checks, {now:.1f} s with them: ×{now / then:.2f}")


if __name__ == "__main__":
    main()
