#include "cli/named_item_command.h"

#include <nlohmann/json.hpp>

#include "cli/report.h"
#include "formats/commands/edit.h"
#include "formats/image/locate.h"
#include "formats/image/probe.h"
#include "formats/image/registry.h"

namespace diskport {

void NamedItemCommand::declare(Arguments& arguments) {
  arguments.operand("ACTION", action_, Arguments::kRequired, "list|" + spelled_out(actions()));
  arguments.operand("PATH", path_, Arguments::kRequired, "The image");
  arguments.operand("NAME", item_, Arguments::kOptional,
                    "The name of the " + name() + " (for every action except list)");
  arguments.add(OptionSpecs{json_option(json_), no_lock_option(options_)});
  arguments.add(remote_options(options_));
}

Task<int> NamedItemCommand::perform() {
  Choices<std::optional<ImageEdit::Kind>> choices{{"list", std::nullopt}};
  std::ranges::copy(actions(), std::back_inserter(choices));
  const std::optional<ImageEdit::Kind> action = parse_choice(action_, choices);
  if (item_.empty() == action.has_value())
    fail(EINVAL, "{} {} takes {} NAME", name(), action_, action ? "a" : "no");
  const LocationPtr location = locate(path_, options_.paths.remote);
  ImageEdit edit{action.value_or(actions().front().second), item_};
  if (action) {
    complete(edit);
    options_.servers = servers();
    co_await edit_image(*location, edit, options_);
    co_return 0;
  }
  options_.file.locking = Locking::kOff;
  const ProbedFile probed = co_await probe_top_file(*location, options_);
  require_support(*probed.driver, location->name(), edit);
  Json report;
  Json& items = report[name() + "s"];
  co_await list(probed, items);
  if (json_) {
    print_json(items);
  } else {
    print_for_people(report);
  }
  co_return 0;
}

}  // namespace diskport
