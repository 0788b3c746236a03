#include "base/status.h"

#include <cerrno>
#include <cstdlib>
#include <system_error>

#include "absl/strings/cord.h"
#include "absl/strings/str_cat.h"
#include "base/log.h"

namespace covey {
namespace {

constexpr char kErrnoPayload[] = "errno";

}  // namespace

Status PosixError(int error, std::string_view message) {
  COVEY_CHECK(error > 0 && error < 256);
  Status status(absl::ErrnoToStatusCode(error),
                message.empty() ? std::generic_category().message(error)
                                : std::string(message));
  const char byte = static_cast<char>(error);
  status.SetPayload(kErrnoPayload, absl::Cord(absl::string_view(&byte, 1)));
  return status;
}

Status SystemError(std::string_view what) {
  const int error = errno;
  return Annotate(PosixError(error == 0 ? EIO : error), what);
}

int ErrnoOf(const Status& status) {
  if (status.ok()) return 0;
  const auto payload = status.GetPayload(kErrnoPayload);
  return payload ? static_cast<unsigned char>((*payload)[0]) : EIO;
}

Status Annotate(const Status& status, std::string_view context) {
  if (status.ok()) return status;
  Status result(status.code(),
                absl::StrCat(std::string(context), ": ", status.message()));
  if (const auto payload = status.GetPayload(kErrnoPayload)) {
    result.SetPayload(kErrnoPayload, *payload);
  }
  return result;
}

void CheckFailed(const char* condition, const char* file, int line) {
  LogError("%s:%d: check failed: %s", file, line, condition);
  std::abort();
}

}  // namespace covey
