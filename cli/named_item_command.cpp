#include "cli/named_item_command.h"

#include <nlohmann/json.hpp>

#include "cli/report.h"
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
  Choices<Action> choices = actions();
  choices.emplace(choices.begin(), "list", nullptr);
  const Action action = parse_choice(action_, choices);
  if (item_.empty() == (action != nullptr))
    fail(EINVAL, "{} {} takes {} NAME", name(), action_, action ? "a" : "no");
  const LocationPtr location = locate(path_, options_.paths.remote);
  if (!action) options_.file.locking = Locking::kOff;
  Task<ProbedFile> opening =
      action ? open_for_change(*location, options_) : probe_top_file(*location, options_);
  const ProbedFile probed = co_await opening;
  if (!is_supported_by(*probed.driver)) {
    fail(ENOTSUP, "{}: it is {}, and only {} images have {}s", path_, probed.driver->name(),
         list_formats([this](const Driver& driver) { return is_supported_by(driver); }), name());
  }
  if (action) {
    co_await action(*probed.driver, *probed.stored, item_);
    co_return 0;
  }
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
