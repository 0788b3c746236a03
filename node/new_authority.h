#pragma once

#include "proto/disk.pb.h"
#include "rpc/authority.h"

namespace covey::node {

// For the registry of a new cluster.
inline StatusOr<disk::Registry::Authority> NewAuthority(
    std::string_view cluster_name) {
  ASSIGN_OR_RETURN(const rpc::Authority made, rpc::MakeAuthority(cluster_name));
  disk::Registry::Authority authority;
  authority.set_certificate_pem(made.certificate_pem);
  authority.set_key_pem(made.private_key_pem);
  return authority;
}

}  // namespace covey::node
