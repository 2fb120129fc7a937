"""The paper's results and the benchmarks, through the public interface only."""
