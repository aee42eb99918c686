#include "cli/named_item_command.h"

namespace diskport {
namespace {

class SnapshotCommand final : public NamedItemCommand {
 public:
  std::string name() const override { return "snapshot"; }
  std::string summary() const override {
    return "List, create, revert to or delete an image's internal snapshots";
  }

 private:
  bool is_supported_by(const Driver& driver) const override {
    return driver.snapshots() != nullptr;
  }

  Choices<Action> actions() override {
    const auto calling = [](auto method) -> Action {
      return [method](const Driver& driver, File& file, std::string snapshot) {
        return (driver.snapshots()->*method)(file, std::move(snapshot));
      };
    };
    return {{"create", calling(&SnapshotEditor::create)},
            {"revert", calling(&SnapshotEditor::revert)},
            {"delete", calling(&SnapshotEditor::remove)}};
  }

  Task<> list(const ProbedFile& probed, Json& items) const override {
    return probed.driver->snapshots()->list(*probed.headers, items);
  }
};

}  // namespace

std::unique_ptr<Command> make_snapshot_command() { return std::make_unique<SnapshotCommand>(); }

}  // namespace diskport
