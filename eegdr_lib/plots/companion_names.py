"""Names for people of what the companions score, and of the models and controls that they compare.

Their CSV files keep the code names. A name that is not known here is shown as it is.
"""

_MEASURES = {
    # Seizure autoencoders
    "mean_pcc": "correlation of copy and original",
    "mean_auc_logistic": "AUC of logistic regression",
    "mean_auc_knn": "AUC of nearest neighbours",
    # Phase states
    "within_state_distance": "angle within a state (rad)",
    "between_state_distance": "angle between states (rad)",
    "shuffled_within_state_distance": "angle within shuffled states (rad)",
    "shuffled_between_state_distance": "angle between shuffled states (rad)",
    "p_value": "p against shuffled states",
    "distance_ratio": "distance ratio",
    "phase_agreement": "phase agreement",
    # LFADS
    "mean_lorenz_r2": "true states recovered (R²)",
    "pulse_time_r": "time of the kick (correlation)",
    "reconstruction_r2": "variance rebuilt (R²)",
    "field_power_r": "input follows the ERP (correlation)",
    "decoding_f1": "condition decoded (F1)",
    # Synthetic EEG
    "spectrum_r": "mean spectrum, correlation",
    "spectrum_error_db": "mean spectrum, error (dB)",
    "channel_spectrum_r": "channels' spectra, correlation",
    "channel_spectrum_error_db": "channels' spectra, error (dB)",
    "coherence_error": "coherence, error",
    "kurtosis_distance": "kurtosis, mismatch",
    "skewness_distance": "skewness, mismatch",
    "alpha_bursts_distance": "alpha bursts, mismatch",
    "alpha_peak_r2": "alpha peak from the codes (R²)",
    "rebuilt_alpha_peak_r2": "alpha peak of the copy (R²)",
    "codebook_use": "share of the codes in use",
    "nearest_spectrum_db": "distance to the nearest spectra (dB)",
    "nearest_waveform_r": "correlation with the nearest waveform",
    "balanced_accuracy": "balanced accuracy",
    "mae": "mean absolute error",
}
_MODELS = {
    "vae": "variational autoencoder",
    "dae": "deterministic autoencoder",
    "pca": "PCA",
    "linear": "PCA",
    "log_power": "band power",
    "untrained": "untrained network",
    "signal": "raw samples",
    "ica": "ICA",
    "factor_analysis": "factor analysis",
    "random": "random numbers",
    "green": "covariance network",
    "critic": "retrained critic",
    "shallow": "shallow network",
    "inception": "Inception network",
}
_BANDS = {"low_beta": "low beta", "high_beta": "high beta", "full": "all bands"}
_TITLES = _MEASURES | _MODELS | _BANDS


def companion_title(name: str) -> str:
    """What a companion's measure, model, control or band is called, such as "band power".

    Parameters
    ----------
    name : str
        Its code name, such as "log_power".
    """
    return _TITLES.get(name, name)
