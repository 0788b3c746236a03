#include "base/log.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/dist_sink.h>
#include <spdlog/sinks/rotating_file_sink.h>
#include <spdlog/sinks/stdout_sinks.h>

#include <array>
#include <memory>

#include "base/log_context.h"

namespace covey {
namespace {

constexpr size_t kLogFileBytes = size_t{8} << 20;
constexpr size_t kOldLogFiles = 1;
constexpr char kPattern[] = "%Y-%m-%d %H:%M:%S.%e %l: %v";

struct Log {
  Log() {
    sinks->add_sink(std::make_shared<spdlog::sinks::stderr_sink_mt>());
    logger.set_pattern(kPattern);
    logger.flush_on(spdlog::level::info);
  }

  std::shared_ptr<spdlog::sinks::dist_sink_mt> sinks =
      std::make_shared<spdlog::sinks::dist_sink_mt>();
  spdlog::logger logger{"covey", sinks};
  std::function<std::string()> context;
};

Log& TheLog() {
  static Log& log = *new Log;  // Threads may log while the process exits.
  return log;
}

spdlog::level::level_enum Translate(LogLevel level) {
  constexpr std::array kLevels = {spdlog::level::info, spdlog::level::warn,
                                  spdlog::level::err, spdlog::level::off};
  return kLevels.at(static_cast<size_t>(level));
}

}  // namespace

Status LogToFile(const std::string& path, bool and_standard_error) {
  try {
    auto file = std::make_shared<spdlog::sinks::rotating_file_sink_mt>(
        path, kLogFileBytes, kOldLogFiles);
    file->set_pattern(kPattern);
    if (!and_standard_error) TheLog().sinks->set_sinks({});
    TheLog().sinks->add_sink(file);
  } catch (const spdlog::spdlog_ex& error) {
    return PosixError(EIO, error.what());
  }
  return OkStatus();
}

void SetLogLevel(LogLevel lowest) {
  TheLog().logger.set_level(Translate(lowest));
}

void LogLine(LogLevel level, std::string_view line) {
  Log& log = TheLog();
  if (!log.logger.should_log(Translate(level))) return;
  log.logger.log(Translate(level),
                 (log.context ? log.context() : "") + Printable(line));
}

void SetLogContext(std::function<std::string()> describe) {
  TheLog().context = std::move(describe);
}

std::string Printable(std::string_view text) {
  std::string result;
  for (const char c : text) {
    const auto byte = static_cast<unsigned char>(c);
    if (byte < 0x20 || byte == 0x7f) {
      absl::StrAppendFormat(&result, "\\x%02x", byte);
    } else {
      result += c;
    }
  }
  return result;
}

}  // namespace covey
