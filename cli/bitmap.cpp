#include "cli/named_item_command.h"
#include "formats/qcow2/description.h"
#include "formats/qcow2/edit/bitmaps.h"

namespace diskport {
namespace {

class BitmapCommand final : public NamedItemCommand {
 public:
  std::string name() const override { return "bitmap"; }
  std::string summary() const override { return "Manage a qcow2 image's persistent dirty bitmaps"; }

  void declare(Arguments& arguments) override {
    NamedItemCommand::declare(arguments);
    arguments.add(OptionSpec{"granularity", 'g', OptionSpec::kValue, "SIZE",
                             "For add: the bytes that one bit stands for (64k)",
                             [this](const std::string& size) {
                               granularity_ = parse_power_of_two(size, kSectorSize, 2 * kGiB);
                             }});
  }

 private:
  Choices<Action> actions() override {
    const auto switching = [](bool on) -> Action {
      return [on](File& file, std::string bitmap) {
        return qcow2::set_bitmap_enabled(file, std::move(bitmap), on);
      };
    };
    const Action add = [this](File& file, std::string bitmap) {
      return qcow2::add_bitmap(file, std::move(bitmap), granularity_);
    };
    return {{"add", add},
            {"remove", qcow2::remove_bitmap},
            {"clear", qcow2::clear_bitmap},
            {"enable", switching(true)},
            {"disable", switching(false)}};
  }

  Task<> list(const Source& source, Json& items) const override {
    return qcow2::describe_bitmaps(source, items);
  }

  uint64_t granularity_ = 0;
};

}  // namespace

std::unique_ptr<Command> make_bitmap_command() { return std::make_unique<BitmapCommand>(); }

}  // namespace diskport
