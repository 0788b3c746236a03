#include "base/small_file.h"

#include <fcntl.h>

#include <array>
#include <cerrno>
#include <filesystem>

#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "base/file_io.h"
#include "base/unique_fd.h"

namespace covey {

StatusOr<std::string> ReadSmallFile(const std::string& path) {
  constexpr size_t kMostBytes = size_t{1} << 20;
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file.valid()) return SystemError("cannot read " + path);
  std::string contents;
  for (std::array<char, 4096> bytes; contents.size() <= kMostBytes;) {
    const ssize_t count = read(file.get(), bytes.data(), bytes.size());
    if (count < 0) return SystemError("cannot read " + path);
    if (count == 0) return contents;
    contents.append(bytes.data(), count);
  }
  return PosixError(EFBIG, path + " has more than 1 MiB");
}

Status ReplaceSmallFile(const std::string& path, std::string_view contents,
                        mode_t mode) {
  const std::string what = "cannot write " + path;
  const std::string draft = path + ".new";
  unlink(draft.c_str());
  const UniqueFd file(
      open(draft.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode));
  if (!file.valid()) return SystemError(what);
  RETURN_IF_ERROR(Annotate(WriteFully(file.get(), contents), what));
  const auto parent = std::filesystem::path(path).remove_filename() / ".";
  const UniqueFd folder(open(parent.c_str(), O_RDONLY | O_CLOEXEC));
  if (!folder.valid() || fsync(file.get()) != 0 ||
      rename(draft.c_str(), path.c_str()) != 0 || fsync(folder.get()) != 0) {
    return SystemError(what);
  }
  return OkStatus();
}

StatusOr<std::vector<std::string>> ReadLines(const std::string& path) {
  ASSIGN_OR_RETURN(const std::string text, ReadSmallFile(path));
  std::vector<std::string> lines;
  for (const absl::string_view line :
       absl::StrSplit(absl::StripPrefix(text, "\xef\xbb\xbf"), '\n',
                      absl::SkipWhitespace())) {
    lines.emplace_back(absl::StripSuffix(line, "\r"));
  }
  return lines;
}

}  // namespace covey
