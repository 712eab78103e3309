"""Names that scripts share with the server."""


class AppConstants:
    TASK_TRAIN = "train"
    TASK_VALIDATION = "validate"
    TASK_SUBMIT_MODEL = "submit_model"
    CURRENT_ROUND = "current_round"
    NUM_ROUNDS = "num_rounds"


class AlgorithmConstants:
    FEDPROX_MU = "fedprox_mu"
    SCAFFOLD_CTRL_GLOBAL = "scaffold_c_global"
    SCAFFOLD_CTRL_DIFF = "scaffold_c_diff"


class DefaultCheckpointFileName:
    GLOBAL_MODEL = "FL_global_model.pt"
    BEST_GLOBAL_MODEL = "best_FL_global_model.pt"


class ModelName:
    BEST_MODEL = "best_model"
    FINAL_MODEL = "final_model"


class ValidateType:
    BEFORE_TRAIN_VALIDATE = "before_train_validate"
    MODEL_VALIDATE = "model_validate"
