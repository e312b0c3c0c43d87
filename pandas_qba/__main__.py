"""The worked example: ``python -m pandas_qba``."""

import pandas_qba as qba


def main() -> None:
    """Bias a cohort whose truth is known, correct it, and print all three estimates."""
    cohort = qba.datasets.cohort()
    truth = cohort.qba.study("treated", "event", "smoker").logistic()
    corrected = (
        cohort.query("selected == 1")
        .qba.study("treated", "recorded_event", "smoker")
        .misclassification(
            "recorded_event",
            sensitivity=qba.By("treated", {1: qba.Triangular(0.75, 0.80, 0.85), 0: 1}),
            specificity=qba.By("treated", {1: qba.Triangular(0.985, 0.99, 0.995), 0: 1}),
        )
        .selection(exposed_cases=0.7, unexposed_cases=1, exposed_noncases=0.9, unexposed_noncases=1)
        .logistic()
    )
    result = corrected.simulate(10_000, seed=1)
    table = qba.compare({"truth": truth, "observed": result.observed, "corrected": result})
    print(result, end="\n\n")
    print("The truth is the fit to the same cohort without its biases (simulated with OR 2).")
    print(table[["value", "lower", "upper"]].to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
