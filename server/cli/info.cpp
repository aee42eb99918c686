#include <nlohmann/json.hpp>

#include "server/cli/command.h"
#include "server/cli/common_flags.h"
#include "server/cli/report.h"

namespace diskport {
namespace {

Json describe_parts(const Outline& outline) {
  Json parts = Json::array();
  for (size_t index = 0; index < outline.parts.size(); ++index) {
    Json& part = parts.emplace_back();
    part["name"] = outline.parts[index].name;
    part["size"] = outline.parts[index].size;
    if (outline.main_part == index) part["main"] = true;
  }
  return parts;
}

Task<> describe_layer(const Layer& layer, const Layer* below, Json& info) {
  const Outline& outline = layer.outline;
  info["filename"] = layer.path.native();
  info["format"] = layer.format->name();
  if (outline.main_part) info["virtual-size"] = outline.parts[*outline.main_part].size;
  info["actual-size"] = static_cast<uint64_t>(layer.status.st_blocks) * kSectorSize;
  info["dirty-flag"] = false;
  if (outline.backing) {
    info["backing-filename"] = outline.backing->name;
    if (below != nullptr) info["full-backing-filename"] = below->path.native();
    if (!outline.backing->format.empty()) info["backing-filename-format"] = outline.backing->format;
  }
  co_await layer.format->describe(*layer.file, info);
  if (layer.format->is_archive()) info["parts"] = describe_parts(outline);
}

class InfoCommand final : public Command {
 public:
  std::string name() const override { return "info"; }
  std::string summary() const override {
    return "Describe an image and its chain, or an archive and its parts";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("PATH", path_, Arguments::kRequired, "The image or archive");
    arguments.flag("--json", json_, "Print JSON");
    declare_open_flags(arguments, options_);
  }

  int run(const Arguments& /*arguments*/) override {
    Runtime runtime(Aio::kThreads);
    Loop(runtime).run(describe());
    return 0;
  }

 private:
  // A chain that breaks off is shown as far as it goes, and then the error.
  Task<> describe() {
    options_.file.locked = false;  // headers can be read while another program writes
    const FileLocation location(path_);
    std::vector<Layer> layers;
    const std::exception_ptr failure = co_await failure_of(find_layers(location, options_, layers));
    Json report;
    for (size_t depth = 0; depth < layers.size(); ++depth) {
      Json& info = depth == 0 ? report : report["backing-chain"].emplace_back();
      const Layer* below = depth + 1 < layers.size() ? &layers[depth + 1] : nullptr;
      co_await describe_layer(layers[depth], below, info);
    }
    if (!layers.empty()) (json_ ? print_json : print_for_people)(report);
    if (failure) std::rethrow_exception(failure);
  }

  std::string path_;
  OpenOptions options_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_info_command() { return std::make_unique<InfoCommand>(); }

}  // namespace diskport
