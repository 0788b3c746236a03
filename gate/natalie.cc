#include "gate/natalie.h"

#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/html.h"
#include "base/refusal.h"
#include "rpc/authority.h"

namespace covey::gate {
namespace {

constexpr int kOk = 200;
constexpr int kBadRequest = 400;
constexpr int kForbidden = 403;
constexpr int kServerError = 500;

Page MakePage(int code, const std::string& body) {
  return {code,
          "<!DOCTYPE html>\n<HTML><HEAD><TITLE>NATALIE</TITLE></HEAD>\n"
          "<BODY>\n" +
              body + "</BODY></HTML>\n"};
}

Page SuccessPage(const Exports::Table& table) {
  std::string body = "<H2>Success</H2>\n<TABLE>\n";
  for (const auto& [directory, rights] : table) {
    absl::StrAppend(&body, "<TR><TD>", EscapeHtml(directory), "</TD><TD>",
                    EscapeHtml(FormatRights(rights)), "</TD></TR>\n");
  }
  return MakePage(kOk, body + "</TABLE>\n");
}

// Removes it from the form. None unless it is there exactly once.
std::optional<std::string> Take(Form& form, const std::string& key) {
  if (form.count(key) != 1) return std::nullopt;
  return form.extract(key).mapped();
}

// A pair that was passed over would leave a host unfenced, under "Success".
StatusOr<Exports::Table> ParseChange(Form form) {
  Exports::Table table;
  for (int i = 1; i == 1 || !form.empty(); i++) {
    const auto directory = Take(form, absl::StrCat("dir", i));
    const auto text = Take(form, absl::StrCat("acc", i));
    if (!directory || !text) {
      return Invalid(
          "it needs dir%1$d and acc%1$d once each, and "
          "nothing but such pairs, numbered from 1",
          i);
    }
    ASSIGN_OR_RETURN(const Rights rights, ParseRights(*text));
    if (!table.emplace(*directory, rights).second) {
      return PosixError(EINVAL, "'" + *directory + "' is named twice");
    }
  }
  return table;
}

}  // namespace

Task<Page> ServeNatalie(Exports& exports, Form form) {
  if (!rpc::IsSameSecret(Take(form, "secret").value_or(""),
                         exports.config().secret)) {
    co_return ErrorPage(kForbidden, "the secret is wrong");
  }
  const auto action = Take(form, "sa");
  if (action != "Change" && action != "Get Current") {
    co_return ErrorPage(kBadRequest, "sa must be Change or Get Current");
  }
  // Even changing nothing sees to it that what is shown is in force.
  const StatusOr<Exports::Table> asked =
      action == "Change" ? ParseChange(std::move(form)) : Exports::Table();
  if (!asked.ok()) co_return ErrorPage(kBadRequest, MessageOf(asked.status()));
  const Status status = co_await exports.Replace(*asked);
  if (status.ok()) co_return SuccessPage(exports.current());
  const bool refused = ErrnoOf(status) == EPERM || ErrnoOf(status) == ENOENT;
  co_return ErrorPage(refused ? kForbidden : kServerError, MessageOf(status));
}

Page ErrorPage(int code, const std::string& why) {
  return MakePage(code, "<H2>ERROR</H2>\n<P>" + EscapeHtml(why) + "</P>\n");
}

}  // namespace covey::gate
