#include "disk/iscsi_url.h"

#include <algorithm>
#include <cerrno>
#include <charconv>
#include <cstdlib>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "disk/disk.h"

namespace covey::disk {
namespace {

constexpr std::string_view kScheme = "iscsi://";
constexpr size_t kNone = std::string_view::npos;
constexpr uint32_t kDefaultPort = 3260;
constexpr uint32_t kHighestLun = 16383;
// libiscsi would silently shorten anything longer.
constexpr size_t kLongestField = 255;

Status Malformed(const char* why) {
  return PosixError(
      EINVAL,
      absl::StrCat("is not a valid iSCSI URL: ", why,
                   "; write iscsi://[USER%SECRET@]HOST[:PORT]/IQN/LUN"));
}

std::optional<uint32_t> NumberUpTo(std::string_view text, uint32_t highest) {
  uint32_t value = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), value);
  if (error != std::errc() || end != text.end() || value > highest) return {};
  return value;
}

bool IsName(std::string_view text, std::string_view punctuation) {
  return !text.empty() && text.size() <= kLongestField &&
         std::ranges::all_of(text, [&](unsigned char c) {
           return absl::ascii_isalnum(c) || punctuation.find(c) != kNone;
         });
}

StatusOr<std::string> ParsePortal(std::string_view text) {
  const size_t colon = text.ends_with(']') ? kNone : text.rfind(':');
  const std::string host(text.substr(0, colon));
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed ? !IsName(host.substr(1, host.size() - 2), ":.")
                : !IsName(host, ".-_")) {
    return Malformed("the host is missing or misspelt");
  }
  const uint32_t port =
      colon == kNone
          ? kDefaultPort
          : NumberUpTo(text.substr(colon + 1), UINT16_MAX).value_or(0);
  if (port == 0) return Malformed("the port is not from 1 to 65535");
  return absl::StrCat(host, ":", port);
}

Status ParseAccount(std::string_view text, IscsiUrl& url) {
  const auto variable = [](const char* name) {
    const char* value = secure_getenv(name);
    return value == nullptr ? "" : value;
  };
  const size_t percent = text.find('%');
  url.user = text.empty() ? variable("LIBISCSI_CHAP_USERNAME")
                          : text.substr(0, percent);
  url.secret = percent == kNone ? variable("LIBISCSI_CHAP_PASSWORD")
                                : text.substr(percent + 1);
  if (url.user.empty() != url.secret.empty()) {
    return PosixError(EINVAL,
                      "needs both a CHAP user and a secret; put USER%SECRET@ "
                      "before the host, or set LIBISCSI_CHAP_USERNAME and "
                      "LIBISCSI_CHAP_PASSWORD");
  }
  if (std::max(url.user.size(), url.secret.size()) > kLongestField) {
    return Malformed("the CHAP user or secret is longer than 255 bytes");
  }
  return OkStatus();
}

}  // namespace

StatusOr<IscsiUrl> ParseIscsiUrl(std::string_view text) {
  if (!text.starts_with(kScheme)) return Malformed("it starts wrongly");
  text.remove_prefix(kScheme.size());
  // Only the secret may contain an @.
  const size_t at = text.rfind('@');
  const std::string_view account = at == kNone ? "" : text.substr(0, at);
  if (at != kNone) text.remove_prefix(at + 1);

  const size_t first = text.find('/');
  const size_t last = text.rfind('/');
  if (first == last) return Malformed("it needs a target's name and a LUN");
  IscsiUrl url;
  ASSIGN_OR_RETURN(url.portal, ParsePortal(text.substr(0, first)));
  url.target = text.substr(first + 1, last - first - 1);
  if (!IsName(url.target, ".-:_")) {
    return Malformed("the target's name is missing or misspelt");
  }
  const auto lun = NumberUpTo(text.substr(last + 1), kHighestLun);
  if (!lun) return Malformed("the LUN is not a number from 0 to 16383");
  url.lun = static_cast<uint16_t>(*lun);
  RETURN_IF_ERROR(ParseAccount(account, url));
  return url;
}

// A mistyped URL counts, or its secret would be quoted as a file's name.
bool IsUrl(std::string_view path) {
  return absl::AsciiStrToLower(std::string(path.substr(0, 6))) == "iscsi:";
}

std::string WithoutSecret(std::string_view path) {
  if (!IsUrl(path)) return std::string(path);
  const size_t start =
      std::min(path.find_first_not_of('/', path.find(':') + 1), path.size());
  std::string_view rest = path.substr(start);
  // Other programs take secrets after a question mark too.
  if (const size_t at = rest.rfind('@');
      at != kNone && rest.find('%') <= rest.find('?')) {
    rest.remove_prefix(at + 1);
  } else if (at != kNone) {
    rest = "?";
  }
  const size_t doubtful = rest.find_first_of("%?");
  return std::string(path.substr(0, start))
      .append(rest.substr(0, doubtful))
      .append(doubtful == kNone ? "" : "...");
}

}  // namespace covey::disk
