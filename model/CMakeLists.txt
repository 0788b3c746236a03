covey_folder(model PUBLIC covey_base covey_session_proto)
