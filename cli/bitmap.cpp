#include "cli/named_item_command.h"

namespace diskport {
namespace {

class BitmapCommand final : public NamedItemCommand {
 public:
  std::string name() const override { return "bitmap"; }
  std::string summary() const override { return "Manage an image's persistent dirty bitmaps"; }

  void declare(Arguments& arguments) override {
    NamedItemCommand::declare(arguments);
    arguments.add(OptionSpec{"granularity", 'g', OptionSpec::kValue, "SIZE",
                             "With add, the number of bytes that each bit covers (default: 64k)",
                             [this](const std::string& size) {
                               granularity_ = parse_power_of_two(size, kSectorSize, 2 * kGiB);
                             }});
  }

 private:
  bool is_supported_by(const Driver& driver) const override { return driver.bitmaps() != nullptr; }

  Choices<Action> actions() override {
    const auto calling = [](auto method, auto... more) -> Action {
      return [=](const Driver& driver, File& file, std::string bitmap) {
        return (driver.bitmaps()->*method)(file, std::move(bitmap), more...);
      };
    };
    return {{"add", calling(&BitmapEditor::add, granularity_)},
            {"remove", calling(&BitmapEditor::remove)},
            {"clear", calling(&BitmapEditor::clear)},
            {"enable", calling(&BitmapEditor::set_enabled, true)},
            {"disable", calling(&BitmapEditor::set_enabled, false)}};
  }

  Task<> list(const ProbedFile& probed, Json& items) const override {
    return probed.driver->bitmaps()->list(*probed.headers, probed.location->is_being_written(),
                                          items);
  }

  uint64_t granularity_ = 0;
};

}  // namespace

std::unique_ptr<Command> make_bitmap_command() { return std::make_unique<BitmapCommand>(); }

}  // namespace diskport
