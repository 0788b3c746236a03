// Feeds the metadata server any requests, and it and fsck any records. An input
// is a list of parts with a separator between them.
#include <array>

#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "mds/test_rig.h"
#include "offline/fsck.h"
#include "tests/fuzz/targets.h"
#include "tests/support/text_proto.h"

namespace covey::fuzz {
namespace {

using mds::ServerRig;
using mds::TestPeer;
using Parts = std::vector<std::string>;

constexpr char kSeparator[] = "\xfe\xfe\xfe";

// The first byte of a step. Its lowest bit chooses one of two clients.
enum class Action : char { kSend = 0, kSendAndWait = 2, kLoseClient = 4 };
constexpr char kActionBits = 6;

// Each of these succeeds, and together they leave every kind of record.
constexpr std::array kFirstClient = {
    "call { get_credit {} }",
    "call { get_space { least_blocks: 20 } }",
    "operation { create { directory: 1 name: 'd' inode: 2 initial { mode: "
    "040755 } } }",
    "operation { create { directory: 2 name: 'f' inode: 3 initial { mode: "
    "0100644 } } }",
    "operation { create { directory: 2 name: 's' inode: 4 initial { mode: "
    "0120777 target: 'f' } } }",
    "operation { create { directory: 1 name: 'e' inode: 5 initial { mode: "
    "040755 } } }",
    "operation { link { directory: 1 name: 'g' inode: 3 } }",
    "operation { remap { inode: 3 map { volume_block: 16 length_blocks: 4 } "
    "grow_to_bytes: 16000 } }",
    "operation { remap { inode: 3 unmap { first_block: 1 length_blocks: 1 } } "
    "}",
    "operation { set_xattr { inode: 3 name: 'user.a' value: 'v' } }",
    "operation { set_attributes { inode: 3 mode: 0600 uid: 1 mtime { seconds: "
    "1 } } }",
    "operation { touch { inode: 3 atime { seconds: 1 } } }",
    "operation { rename { from_directory: 1 from_name: 'e' to_directory: 2 "
    "to_name: 'e' } }",
    "operation { remove { directory: 2 name: 's' } }",
    "operation { return_space { runs { first_block: 30 length_blocks: 2 } } }",
    "call { map_shared { inode: 3 lent: 983040 extents { file_block: 9 "
    "volume_block: 22 length_blocks: 1 } } }",
    "returned { inode: 3 from: 983040 leases { remaining_ms: 5 } }",
    "call { try_lock { inode: 3 type: WRITE end: 9 } }",
    "commit {}",
};
constexpr std::array kSecondClient = {
    "request { inode: 1 needs: 1024 wants: 4096 }",
    "request { inode: 3 needs: 5 }",
    "call { lookup { directory: 1 name: 'g' } }",
    "call { list { inode: 2 offer_tokens: true } }",
    "call { extents { inode: 3 } }",
    "call { xattrs: 3 }",
    "call { contains { outer: 1 inner: 5 } }",
    "call { test_lock { inode: 3 type: READ end: 1 } }",
    "call { id: 7 wait_lock { inode: 3 type: READ end: 1 } }",
    "call { describe: 3 }",
    "call { revoke_names { directory: 3 names: 'f' } }",
    "call { usage {} }",
    "answer { id: 1 }",
    "cancel_lock: 7",
    "call { goodbye {} }",
};

const Parts& ValidConversation() {
  static const Parts steps = [] {
    Parts all;
    const auto add = [&](char client, const char* text) {
      all.push_back(
          static_cast<char>(static_cast<char>(Action::kSendAndWait) | client) +
          testing::FromText<proto::ClientMessage>(text).SerializeAsString());
    };
    for (const char* text : kFirstClient) add(0, text);
    for (const char* text : kSecondClient) add(1, text);
    return all;
  }();
  return steps;
}

TestPeer* Join(ServerRig& rig) {
  TestPeer& peer = rig.Connect();
  proto::ClientMessage hello;
  hello.mutable_hello();
  rig.Send(peer, hello);
  return &peer;
}

void Converse(ServerRig& rig, const Parts& steps) {
  std::array peers = {Join(rig), Join(rig)};
  for (const std::string& step : steps) {
    if (step.empty()) continue;
    TestPeer*& peer = peers.at(step[0] & 1);
    const auto action = static_cast<Action>(step[0] & kActionBits);
    if (action == Action::kLoseClient) {
      peer->channel.reset();
      peer = Join(rig);
      for (const auto& client : rig.server->clients()) {
        if (client.lost) rig.server->Evict(client.id);
      }
    } else if (proto::ClientMessage message;
               message.ParseFromString(step.substr(1))) {
      rig.Send(*peer, message);
    } else {
      peer->channel->Send(step.substr(1));
    }
    if (action == Action::kSendAndWait) rig.sim.RunFor(10ms);
  }
  rig.sim.RunFor(1min);
  COVEY_CHECK(rig.sim.RunUntilDone(rig.server->Drain()).ok());
}

void CheckSound(ServerRig::Contents contents) {
  ServerRig rig;
  testing::MemoryStore store(rig.sim.runtime(), std::move(contents));
  const auto report =
      offline::CheckFilesystem(store, ServerRig::kVolumeBlocks, false);
  for (const auto& problem : report.value().problems) {
    CheckFailed(problem.sentence.c_str(), __FILE__, __LINE__);
  }
}

// Whatever clients say, the filesystem stays sound.
void FuzzRequests(const std::string& input) {
  ServerRig rig;
  COVEY_CHECK(rig.Open(ServerRig::Formatted()).ok());
  Converse(rig, absl::StrSplit(input, kSeparator));
  CheckSound(rig.store->contents());
}

std::string FailuresIn(const ServerRig& rig) {
  std::string failures;
  for (const TestPeer& peer : rig.peers) {
    for (const proto::ServerMessage& message : peer.inbox) {
      failures += message.failure();
      for (const auto& error :
           {message.reply().error(), message.refusal().error()}) {
        if (error.number() == EUCLEAN) failures += error.message();
      }
    }
  }
  return failures;
}

// No records crash the server. Fsck mends them all, and the server then finds
// nothing wrong in what it reads.
void FuzzRecords(const std::string& input) {
  const Parts parts = absl::StrSplit(input, kSeparator);
  ServerRig::Contents contents;
  for (size_t i = 0; i + 1 < parts.size(); i += 2)
    contents[parts[i]] = parts[i + 1];
  const Parts& steps = ValidConversation();
  if (ServerRig damaged; damaged.Open(contents).ok()) Converse(damaged, steps);

  ServerRig rig;
  testing::MemoryStore store(rig.sim.runtime(), contents);
  const auto report =
      offline::CheckFilesystem(store, ServerRig::kVolumeBlocks, true);
  COVEY_CHECK(report.value().problems.empty() || report->mended);
  COVEY_CHECK(rig.Open(store.contents()).ok());
  Converse(rig, {steps.begin() + kFirstClient.size(), steps.end()});
  COVEY_CHECK(FailuresIn(rig).empty());
  CheckSound(rig.store->contents());
}

}  // namespace

std::vector<Target> MetadataTargets() {
  ServerRig rig;
  COVEY_CHECK(rig.Open(ServerRig::Formatted()).ok());
  Converse(rig, ValidConversation());
  COVEY_CHECK(FailuresIn(rig).empty());
  return {{"requests",
           FuzzRequests,
           {absl::StrJoin(ValidConversation(), kSeparator)}},
          {"records",
           FuzzRecords,
           {absl::StrJoin(rig.store->contents(), kSeparator,
                          absl::PairFormatter(kSeparator))}}};
}

}  // namespace covey::fuzz
