#include "node/hsm_setup.h"

#include "base/refusal.h"
#include "hsm/archive.h"
#include "node/agents.h"
#include "node/configure.h"

namespace covey::node {
namespace {

using disk::Registry;
using Warnings = std::vector<std::string>;

StatusOr<Warnings> CheckServers(Remote& remote,
                                const Registry::Filesystem& filesystem,
                                bool force) {
  const Status running = remote.Connect().status();
  if (ErrnoOf(running) == ENOTCONN) {
    return Warnings{
        "no node is running, so only this host was checked; run this again "
        "once they are"};
  }
  RETURN_IF_ERROR(running);
  proto::Command command;
  *command.mutable_check_archive() = filesystem;
  ASSIGN_OR_RETURN(const proto::PeerReply reply, remote.Ask(command));
  Warnings warnings;
  for (const proto::Check& check : reply.checks()) {
    if (check.trouble().empty()) continue;
    const std::string& line = warnings.emplace_back(
        absl::StrFormat("node '%s' may become the server, and cannot be shown "
                        "to reach the archive: %s",
                        check.subject(), check.trouble()));
    if (!force)
      return Refusal(ENOENT,
                     "%s; mount the tier there, or limit the servers with "
                     "covey config set",
                     line);
  }
  return warnings;
}

}  // namespace

StatusOr<Warnings> EnableHsm(Remote& remote, const HsmSetup& setup) {
  ASSIGN_OR_RETURN(RealSite * site, remote.Disks());
  ASSIGN_OR_RETURN(
      Registry::Filesystem filesystem,
      ChooseFilesystem(remote, site->registry(), setup.filesystem));
  const Registry::Hsm old = filesystem.hsm();
  Registry::Hsm& next = *filesystem.mutable_hsm();
  const auto record = [&] {
    return Configure(remote, [&](Configuration& configuration) {
      Registry::Hsm& hsm =
          *volume::FindId(*configuration.registry.mutable_filesystems(),
                          filesystem.id())
               ->mutable_hsm();
      if (hsm.folder() != old.folder())
        return PosixError(EBUSY, "another command has enabled it meanwhile");
      hsm.set_archive(next.archive());
      hsm.set_folder(next.folder());
      return OkStatus();
    });
  };
  if (setup.archive.empty()) {
    if (!old.archive().empty())
      return Refusal(EEXIST, "Covey's own HSM has its files, in %s",
                     old.archive());
    RETURN_IF_ERROR(record());
    return Warnings();
  }

  std::error_code error;
  next.set_archive(std::filesystem::canonical(setup.archive, error));
  if (error) return Annotate(PosixError(error.value()), setup.archive);
  const bool is_new = old.folder().empty();
  RETURN_IF_ERROR(Annotate(
      CheckArchive(site->registry().cluster_uuid(), next),
      is_new ? "the archive cannot be used"
             : "its copies are in " + old.archive() + ", so move those first"));
  const hsm::Archive former(old.archive(), old.folder());
  const auto check_moved = [&](const char* advice) {
    return is_new || old.archive() == next.archive() ||
                   !former.CheckPresent().ok()
               ? OkStatus()
               : Annotate(former.CheckAllAreIn(next.archive()),
                          "not all of " + old.archive() + advice);
  };
  RETURN_IF_ERROR(check_moved(" is there, so copy the rest first"));
  if (is_new) next.set_folder(hsm::Archive::RandomName());
  const hsm::Archive archive(next.archive(), next.folder());
  const Status created =
      is_new ? archive.Create(filesystem.name()) : OkStatus();
  StatusOr<Warnings> warnings =
      created.ok() ? CheckServers(remote, filesystem, setup.force) : created;
  if (!warnings.ok() && is_new) archive.Uncreate();
  RETURN_IF_ERROR(warnings.status());
  RETURN_IF_ERROR(record());
  RETURN_IF_ERROR(
      check_moved(" is in the archive that is now in use, so copy the rest"));
  return warnings;
}

}  // namespace covey::node
