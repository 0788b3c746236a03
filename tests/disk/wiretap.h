#pragma once

#include <atomic>
#include <deque>
#include <list>
#include <mutex>
#include <set>
#include <string>
#include <thread>

#include "base/unique_fd.h"

namespace covey::testing {

// Relays iSCSI between two ports of 127.0.0.1, and plays the parts that tgt
// cannot: other targets' answers, and a bad network. Thread-safe.
class Wiretap {
 public:
  // In place of a status: the answer never arrives.
  static constexpr int kSwallow = -1;

  Wiretap(uint16_t port, uint16_t target_port);
  ~Wiretap();

  // Gives the next answers that carry no data these statuses.
  void Replace(std::deque<int> statuses);
  size_t replacements_left();
  // From now on takes in everything and passes on nothing.
  void Mute() { muted_ = true; }
  // Closes the present connections.
  void Cut();

  std::set<int> opcodes();           // Of every SCSI command so far.
  std::set<std::string> sessions();  // The ISID of every login so far.

 private:
  struct End {
    UniqueFd fd;
    std::string received;
    End* peer = nullptr;
  };

  void Run();
  void Accept();
  void Relay(End& from);
  // Returns false if the PDU is to be dropped.
  bool Inspect(std::string& pdu);

  const uint16_t target_port_;
  const UniqueFd listener_;
  std::atomic<bool> muted_ = false;
  std::atomic<bool> stopping_ = false;

  std::mutex mutex_;  // Guards the rest.
  std::list<End> ends_;
  std::deque<int> statuses_;
  std::set<int> opcodes_;
  std::set<std::string> sessions_;
  std::jthread thread_;
};

}  // namespace covey::testing
