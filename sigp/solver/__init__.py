"""The optimal power flow of any network whose equations answer `equations`: Newton steps on one sparse KKT system."""
