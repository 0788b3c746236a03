#include "tests/support/iscsi_target.h"

#include <unistd.h>

#include <filesystem>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "base/status.h"
#include "tests/support/output_of.h"

namespace covey::testing {
namespace {

constexpr char kScript[] = COVEY_LAB_DIR "/iscsi-target.sh";

}  // namespace

// The folder holds a Unix socket, whose path must be short.
IscsiTarget::IscsiTarget(Options options)
    : options_(std::move(options)), folder_("/tmp/covey-tgt-XXXXXX") {
  COVEY_CHECK(mkdtemp(folder_.data()) != nullptr);
  Start();
}

IscsiTarget::~IscsiTarget() {
  Stop();
  std::filesystem::remove_all(folder_);
}

std::string IscsiTarget::url(int lun) const {
  const std::string account =
      options_.chap_user.empty()
          ? ""
          : absl::StrCat(options_.chap_user, "%", options_.chap_secret, "@");
  return absl::StrCat("iscsi://", account, options_.address, ":", options_.port,
                      "/", kName, "/", lun);
}

void IscsiTarget::Stop() const { OutputOf({kScript, "down", folder_}); }

void IscsiTarget::Start() const {
  std::vector<std::string> command = {
      "env",
      absl::StrCat("OWNER=", getpid()),
      absl::StrCat("TARGET=", kName),
      "ADDRESS=" + options_.address,
      absl::StrCat("BLOCK_SIZE=", options_.sector_bytes),
      "INITIATORS=" + absl::StrJoin(options_.initiators, " "),
      "CHAP_USER=" + options_.chap_user,
      "CHAP_SECRET=" + options_.chap_secret,
      kScript,
      "up",
      folder_,
      absl::StrCat(options_.port)};
  command.insert(command.end(), options_.images.begin(), options_.images.end());
  OutputOf(std::move(command));
}

void IscsiTarget::Restart() const {
  Stop();
  Start();
}

void IscsiTarget::Bind(const std::string& initiator) const {
  Admin({"--mode=target", "--op=bind", "--tid=1",
         "--initiator-name=" + initiator});
}

void IscsiTarget::Unbind(const std::string& initiator) const {
  Admin({"--mode=target", "--op=unbind", "--tid=1",
         "--initiator-name=" + initiator});
}

void IscsiTarget::Cut(const std::string& initiator) const {
  OutputOf({kScript, "cut", folder_, initiator});
}

std::string IscsiTarget::Admin(std::vector<std::string> arguments) const {
  arguments.insert(arguments.begin(), {kScript, "adm", folder_});
  return OutputOf(std::move(arguments));
}

}  // namespace covey::testing
