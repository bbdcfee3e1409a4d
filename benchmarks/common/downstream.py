"""The models of the paper's Table 4, kept small as each is fitted thousands of times."""

import numpy as np
from sklearn import ensemble, linear_model, neural_network, svm


def models(classify: bool) -> dict:
    """Return the unfitted models for a task, under the paper's names."""
    trees = {"n_estimators": 20, "max_features": 0.3, "random_state": 0}
    if classify:
        return {
            "Log. Reg.": linear_model.LogisticRegression(),
            "Rand. Forest": ensemble.RandomForestClassifier(**trees),
            "GBDT": ensemble.GradientBoostingClassifier(learning_rate=0.3, **trees),
            "SVM-Linear": svm.SVC(kernel="linear"),
            "SVM-Radial": svm.SVC(),
            "SGDClassifier": linear_model.SGDClassifier(random_state=0),
        }
    network = {"solver": "lbfgs", "max_iter": 30, "alpha": 1.0, "random_state": 0}
    return {
        "Lin. Reg.": linear_model.LinearRegression(),
        "Rand. Forest": ensemble.RandomForestRegressor(**trees),
        "GBDT": ensemble.GradientBoostingRegressor(learning_rate=0.3, **trees),
        "SVM-Linear": svm.LinearSVR(loss="squared_epsilon_insensitive", dual=False),
        "SVM-Radial": svm.SVR(),
        "Neural Net (2)": neural_network.MLPRegressor(hidden_layer_sizes=(16,), **network),
        "Neural Net (3)": neural_network.MLPRegressor(hidden_layer_sizes=(16, 16), **network),
    }


def error(predicted: np.ndarray, y: np.ndarray, classify: bool) -> float:
    """Return the misclassification rate, or the mean squared error."""
    return float(np.mean(predicted != y if classify else (predicted - y) ** 2))
