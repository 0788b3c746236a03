# What the programs need in order to run under ThreadSanitizer.
add_library(covey_grpc_order OBJECT grpc_order.cc)
covey_configure(covey_grpc_order ${COVEY_PCH})
if(COVEY_SANITIZE STREQUAL thread)
  target_link_libraries(covey PRIVATE covey_grpc_order)
endif()
