// What the commands that talk to a cluster have in common.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "cli/commands.h"
#include "cli/output.h"
#include "node/survey.h"

namespace covey::cli {

// Both run `work` on the target, and turn its result into an exit code.
int WithCluster(const Arguments& arguments,
                const std::function<Status(node::Remote&)>& work);
int WithSurvey(const Arguments& arguments,
               const std::function<Status(const node::Survey&)>& work);

// Parts of `covey status` that other commands show too.
Json NodesToJson(const node::Survey& survey);
void PrintNodes(const node::Survey& survey);
Json DevicesToJson(const node::Survey& survey);

}  // namespace covey::cli
