from nvflare.app_common.abstract.fl_model import FLModel


def get_fedprox_mu(model: FLModel) -> float:
    """The weight of FedProx's proximal term, which the server sent with the model."""
    mu = model.meta.get("fedprox_mu")
    if not isinstance(mu, (int, float)) or not mu > 0:
        raise ValueError(f"The task's fedprox_mu is {mu}. Give FedAvg a fedprox_mu above 0.")
    return float(mu)
