// A real iSCSI target that goes away with its test.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace covey::testing {

// Runs tgtd through tests/lab/iscsi-target.sh, in the caller's network
// namespace, which must be a private one. The target ends with this process,
// however that ends. Every call aborts unless it succeeds.
class IscsiTarget {
 public:
  static constexpr char kName[] = "iqn.2026-01.test:san";

  struct Options {
    std::vector<std::string> images;    // They become LUN 1, 2, ...
    std::string address = "127.0.0.1";  // An interface must have it.
    uint16_t port = 3260;
    uint32_t sector_bytes = 512;
    std::vector<std::string> initiators;  // Who may log in. None: anyone.
    std::string chap_user;                // Empty for no CHAP.
    std::string chap_secret;
  };

  // Starts it.
  explicit IscsiTarget(Options options);
  IscsiTarget(const IscsiTarget&) = delete;
  IscsiTarget& operator=(const IscsiTarget&) = delete;
  ~IscsiTarget();

  // With the CHAP user and secret, if there are any.
  std::string url(int lun = 1) const;

  // Kills it, which drops all keys and the reservation.
  void Stop() const;
  // Requires: it is stopped.
  void Start() const;
  void Restart() const;

  // Whether `initiator` may log in. Requires: Options::initiators is not empty.
  void Bind(const std::string& initiator) const;
  void Unbind(const std::string& initiator) const;
  // Unbinds it, closes its connections and waits until its writes have landed.
  void Cut(const std::string& initiator) const;

  // What tgtadm needs in TGT_IPC_SOCKET.
  std::string control_socket() const { return folder_ + "/ctl"; }
  // Runs tgtadm and returns what it printed. The target's tid is 1.
  std::string Admin(std::vector<std::string> arguments) const;

 private:
  const Options options_;
  std::string folder_;
};

}  // namespace covey::testing
