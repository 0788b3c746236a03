#include "gate/key_ledger.h"

#include <cerrno>
#include <set>

#include "absl/strings/numbers.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "base/log.h"
#include "base/small_file.h"
#include "rpc/authority.h"

namespace covey::gate {
namespace {

using proto::KeyRequest;
using Keys = std::set<uint32_t>;

constexpr uint32_t kMostSlots = 1 << 16;
constexpr size_t kNameDigits = 32;

StatusOr<Keys> ReadKeys(const std::string& path) {
  const StatusOr<std::string> text = ReadSmallFile(path);
  if (ErrnoOf(text.status()) == ENOENT) return Keys();
  RETURN_IF_ERROR(text.status());
  Keys keys;
  for (const auto line : absl::StrSplit(*text, '\n', absl::SkipEmpty())) {
    uint32_t key = 0;
    if (!absl::SimpleAtoi(line, &key)) {
      return PosixError(EUCLEAN, path +
                                     " is damaged; remove it, and the members "
                                     "put their keys back");
    }
    keys.insert(key);
  }
  return keys;
}

}  // namespace

proto::KeyReply KeyLedger::Serve(const KeyRequest& request) const {
  proto::KeyReply reply;
  reply.set_identity(identity_);
  if (request.action() == KeyRequest::IDENTIFY) return reply;
  const StatusOr<bool> present = Change(request);
  reply.set_error(MessageOf(present.status()));
  reply.set_present(present.value_or(false));
  return reply;
}

StatusOr<bool> KeyLedger::Change(const KeyRequest& request) const {
  if (!KeyRequest::Action_IsValid(request.action()) ||
      request.ledger().empty() || request.slot() >= kMostSlots) {
    return PosixError(EINVAL, "the request is malformed");
  }
  const std::string name =
      "keys-" + rpc::Fingerprint(request.ledger()).substr(0, kNameDigits);
  const std::string path = folder_ + "/" + name;
  ASSIGN_OR_RETURN(const Keys before, ReadKeys(path));
  Keys keys = before;
  if (request.action() == KeyRequest::ADD) keys.insert(request.slot());
  const bool present = keys.contains(request.slot());
  if (request.action() == KeyRequest::RACE) {
    for (const uint32_t loser : request.losers()) {
      if (present && loser != request.slot()) keys.erase(loser);
    }
    LogInfo("%s: slot %d has %s a race", name, request.slot(),
            present ? "won" : "lost");
  }
  if (keys != before) {
    RETURN_IF_ERROR(ReplaceSmallFile(path, absl::StrJoin(keys, "\n") + "\n"));
  }
  return present;
}

}  // namespace covey::gate
