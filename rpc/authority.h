// The certificates with which the nodes of a cluster know each other.
#pragma once

#include <string>
#include <string_view>

#include "base/status.h"

namespace covey::rpc {

// The host name in every node's certificate. Addresses change, and all that a
// certificate has to prove is that its holder could read the cluster's disk.
inline constexpr char kCertifiedHostName[] = "node.covey.invalid";

// A cluster's certificate authority. It is kept on the cluster's disks.
struct Authority {
  std::string certificate_pem;
  std::string private_key_pem;
};

// What one node needs to prove that it is in a cluster, and to check others.
struct Credentials {
  std::string authority_pem;
  std::string certificate_pem;
  std::string private_key_pem;
  std::string host_name = kCertifiedHostName;  // In both ends' certificates.
};

// Certificates are valid from 1950 to 9999, so no clock can lock a node out.
// They name their holder for people only: any bytes will do for a name.
StatusOr<Authority> MakeAuthority(std::string_view cluster_name);

// Makes a new key and certifies it. Fails if `authority` is damaged.
StatusOr<Credentials> SignNode(const Authority& authority,
                               std::string_view node_name);

// With these, all who know `secret` accept each other and nobody else. The
// secret itself is never sent, but a short one could be guessed from what is.
constexpr size_t kShortestSecret = 16;
StatusOr<Credentials> CredentialsFromSecret(std::string_view secret);
// 256 random bits, in hexadecimal.
std::string NewSecret();
// Takes as long wherever they differ.
bool IsSameSecret(std::string_view a, std::string_view b);
// SHA-256, in hexadecimal.
std::string Fingerprint(std::string_view bytes);

}  // namespace covey::rpc
