"""What every layer stands on: errors, declared parameters, compiled code and the stage contract."""
