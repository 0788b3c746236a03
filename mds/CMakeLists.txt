covey_folder(mds
  PUBLIC covey_model covey_session_proto covey_store covey_tokens
  TEST_LINKS covey_rpc)
