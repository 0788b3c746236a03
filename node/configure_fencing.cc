// The changes of configuration that add a fence mechanism.
#include <linux/magic.h>
#include <sys/vfs.h>

#include <cerrno>

#include "fence/agent.h"
#include "fence/gate.h"
#include "fence/script.h"
#include "node/chain_settings.h"
#include "node/configure.h"

namespace covey::node {
namespace {

Task<Status> Vet(Executor& executor, fence::Equipment& equipment,
                 fence::Entry& entry) {
  for (const char* key : {"agent", "path", "command"}) {
    CO_RETURN_IF_ERROR(CheckNotOnMount(fence::SettingOf(entry, key)));
  }
  if (entry.kind() == fence::AgentMechanism::kKind) {
    co_return co_await fence::AgentMechanism::Vet(equipment, entry);
  }
  if (entry.kind() == fence::ScriptMechanism::kKind) {
    co_return co_await fence::ScriptMechanism::Vet(equipment, entry);
  }
  if (entry.kind() == fence::GateMechanism::kKind) {
    co_return co_await fence::GateMechanism::Vet(executor, equipment, entry);
  }
  const std::string command = fence::SettingOf(entry, "command");
  co_return command.empty() || access(command.c_str(), X_OK) == 0
      ? OkStatus()
      : SystemError("cannot run " + command);
}

}  // namespace

Status CheckNotOnMount(const std::string& program) {
  struct statfs about = {};
  if (!program.starts_with('/') || statfs(program.c_str(), &about) != 0 ||
      about.f_type != FUSE_SUPER_MAGIC) {
    return OkStatus();
  }
  return PosixError(EDEADLK, program +
                                 " is on a FUSE mount; put it on a local disk "
                                 "of each host");
}

Status AddFencing(Remote& remote, fence::Entry entry) {
  EventLoop& loop = remote.loop();
  const auto equipment = fence::NewRealEquipment(loop);
  RETURN_IF_ERROR(loop.RunUntilDone(Vet(loop, *equipment, entry)));
  return Configure(remote, [&](Configuration& next) {
    return AddMechanism(next.registry, next.reservable, entry);
  });
}

}  // namespace covey::node
