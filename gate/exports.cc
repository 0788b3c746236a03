#include "gate/exports.h"

#include <algorithm>
#include <cerrno>

#include "absl/strings/str_split.h"
#include "base/log.h"
#include "base/program.h"
#include "base/refusal.h"
#include "base/small_file.h"
#include "gate/resource.h"

namespace covey::gate {
namespace {

constexpr Duration kRestartPatience = 2min;

class Export final : public Resource {
 public:
  Export(Exports& exports, std::string directory, ByNode addresses)
      : exports_(exports),
        directory_(std::move(directory)),
        addresses_(std::move(addresses)) {}

  // Only the right to write gives a host more than it has.
  Task<Status> Apply(Rights rights) override {
    return exports_.Change([this, rights](Exports::Table& table) {
      const Rights& most = exports_.config().exports.at(directory_).rights;
      for (const auto& [node, address] : addresses_) {
        const Access wanted = AccessIn(rights, node);
        Access& access = table[directory_][address];
        access = wanted == grits::WRITE ? most.at(address)
                                        : std::min(access, wanted);
      }
      return OkStatus();
    });
  }
  Task<Status> Check() override { co_return OkStatus(); }
  bool remembers() const override { return true; }
  Access denied_access() const override { return grits::READ; }

 private:
  Exports& exports_;
  const std::string directory_;
  const ByNode addresses_;
};

}  // namespace

std::unique_ptr<Resource> NewExport(Exports& exports, std::string directory,
                                    ByNode addresses) {
  for (const auto& [node, host] : addresses) exports.Guard(directory, host);
  return std::make_unique<Export>(exports, std::move(directory),
                                  std::move(addresses));
}

Exports::Exports(Executor& executor, NatalieConfig config,
                 const std::string& folder)
    : executor_(executor),
      config_(std::move(config)),
      state_path_(folder + "/exports") {}

// The file has a line for each host that has less than is configured: "none" or
// "ro", the host and the directory, with tabs between them.
Status Exports::Load() {
  for (const auto& [directory, entry] : config_.exports) {
    current_[directory] = entry.rights;
  }
  const StatusOr<std::string> text = ReadSmallFile(state_path_);
  if (ErrnoOf(text.status()) == ENOENT) return OkStatus();
  RETURN_IF_ERROR(text.status());
  for (const auto line : absl::StrSplit(*text, '\n', absl::SkipEmpty())) {
    const Words fields = absl::StrSplit(line, '\t');
    if (fields.size() != 3 || (fields[0] != "none" && fields[0] != "ro")) {
      return PosixError(
          EUCLEAN, state_path_ + " is damaged; removing it lifts every fence");
    }
    if (!current_.contains(fields[2])) continue;
    Rights& rights = current_.at(fields[2]);
    if (!rights.contains(fields[1])) continue;
    rights[fields[1]] = fields[0] == "ro" ? grits::READ : grits::NONE;
  }
  return OkStatus();
}

Task<Status> Exports::Replace(Table table) {
  return Change([this, table = std::move(table)](Table& next) {
    for (const auto& [directory, rights] : table) next[directory] = rights;
    for (const auto& [directory, host] : guarded_) {
      if (AccessIn(next[directory], host) ==
          AccessIn(current_[directory], host))
        continue;
      return PosixError(EPERM, "'" + host +
                                   "' is a cluster's node, so its right must "
                                   "stay as it is; use covey fence node");
    }
    return OkStatus();
  });
}

// Only a restart shows that the server has ended the writes which it had begun.
Task<Status> Exports::Change(std::function<Status(Table&)> edit) {
  const SharedMutex::Lock lock(changing_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  Table next = current_;
  CO_RETURN_IF_ERROR(edit(next));
  CO_RETURN_IF_ERROR(CheckAllowed(next));
  std::string state;
  for (const auto& [directory, entry] : config_.exports) {
    for (const auto& [host, most] : entry.rights) {
      const Access access = AccessIn(next[directory], host);
      if (access == most) continue;
      absl::StrAppendFormat(&state, "%s\t%s\t%s\n",
                            access == grits::READ ? "ro" : "none", host,
                            directory);
    }
  }
  if (next != current_)
    CO_RETURN_IF_ERROR(ReplaceSmallFile(state_path_, state));
  current_ = std::move(next);

  const std::string file = Render();
  if (served_ == file) co_return OkStatus();
  served_.reset();
  CO_RETURN_IF_ERROR(ReplaceSmallFile(config_.exports_file, file, 0644));
  const auto restarted = co_await OutputOf(
      executor_, {.words = config_.restart, .patience = kRestartPatience});
  CO_RETURN_IF_ERROR(
      Annotate(restarted.status(), "cannot restart the NFS server"));
  served_ = file;
  for (const auto& [directory, rights] : current_) {
    LogInfo("%s is exported as '%s'", directory, FormatRights(rights));
  }
  co_return OkStatus();
}

Status Exports::CheckAllowed(const Table& table) const {
  for (const auto& [directory, rights] : table) {
    const auto entry = config_.exports.find(directory);
    if (entry == config_.exports.end()) {
      return PosixError(ENOENT, "'" + directory + "' is not exported");
    }
    for (const auto& [host, access] : rights) {
      if (access <= AccessIn(entry->second.rights, host)) continue;
      return Refusal(EPERM, "'%s' is not exported to '%s' with that right",
                     directory, host);
    }
  }
  return OkStatus();
}

// Every name in it is one that the configuration has, and has checked.
std::string Exports::Render() const {
  std::string file = "# Written by covey gate. Changes here are lost.\n";
  for (const auto& [directory, entry] : config_.exports) {
    absl::StrAppendFormat(&file,
                          "EXPORT {\n  Export_Id = %1$d;\n  Path = \"%2$s\";\n"
                          "  Pseudo = \"%2$s\";\n  Access_Type = None;\n"
                          "  FSAL { Name = VFS; }\n",
                          entry.id, directory);
    for (const auto& [host, most] : entry.rights) {
      const Access access = AccessIn(current_.at(directory), host);
      if (access == grits::NONE) continue;
      absl::StrAppendFormat(&file,
                            "  CLIENT { Clients = %s; Access_Type = %s; }\n",
                            host, access == grits::WRITE ? "RW" : "RO");
    }
    file += "}\n";
  }
  return file;
}

}  // namespace covey::gate
