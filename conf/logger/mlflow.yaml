_target_: lightning.pytorch.loggers.MLFlowLogger
tracking_uri: ${oc.env:MLFLOW_TRACKING_URI,null}  # a server or a database; null is mlflow.db in save_dir
save_dir: .  # one database for all runs, so that they can be compared
experiment_name: sartorch
run_name: ${name}
