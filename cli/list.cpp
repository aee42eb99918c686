#include <nlohmann/json.hpp>

#include <fmt/chrono.h>
#include "cli/command.h"
#include "cli/report.h"
#include "cli/table.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/attach/record.h"
#include "server/mount/mount_point.h"

namespace diskport {
namespace {

Json json_of_server(const ServerRecord& record) {
  const pid_t server = record.server();
  return {{"pid", server != 0 ? Json(server) : Json()}, {"alive", record.is_server_alive()}};
}

Json json_of_attachment(const RecordedAttachment& recorded) {
  const Attachment& attachment = recorded.attachment;
  const AttachedImage image =
      recorded.record ? AttachedImage::in(*recorded.record) : AttachedImage();
  const bool is_writable =
      image.stores_writes || (attachment.is_current() && !attachment.is_read_only());
  const bool is_temporary = recorded.record && !image.stores_writes;
  return {{"device", attachment.device().native()},
          {"source", text_or_null(image.source)},
          {"part", text_or_null(image.part)},
          {"mode", !is_writable   ? "read-only"
                   : is_temporary ? "snapshot"
                                  : "writable"},
          {"server", recorded.record ? json_of_server(*recorded.record) : Json()}};
}

Json json_of_mount(const MountPoint& point) {
  Json devices = Json::array();
  for (const Attachment& device : point.devices()) {
    if (device.is_current()) devices.push_back(device.device().native());
  }
  return {{"directory", point.directory().native()},
          {"source", point.source()},
          {"mode", point.is_isolated() ? "isolated" : "kernel"},
          {"devices", devices},
          {"server", json_of_server(point.record())}};
}

TableRow row_of_entry(const Json& entry) {
  const bool is_mount = entry.contains("directory");
  const auto text_of = [&](const char* key, const std::string& otherwise) {
    return entry.contains(key) && entry[key].is_string() ? entry[key].get<std::string>()
                                                         : otherwise;
  };
  const Json& server = entry["server"];
  std::string state = "?";
  if (server.is_object()) {
    state =
        server["pid"].is_null() ? "running" : fmt::format("running as {}", server["pid"].dump());
    if (!server["alive"].get<bool>())
      state = is_mount ? "dead; run diskport umount"
                       : "dead; run diskport detach " +
                             shell_word(text_of("source", entry["device"].get<std::string>()));
  }
  return {text_of(is_mount ? "directory" : "device", ""), text_of("source", "?"),
          text_of("part", ""), text_of("mode", ""), state};
}

void print_server(const Json& server) {
  const auto export_text = [](const Json& name) {
    return fmt::format("\"{}\"", name.get<std::string>());
  };
  std::vector<TableRow> rows;
  for (const Json& each : server["exports"]) {
    rows.push_back(
        {"  export", export_text(each["name"]), each["path"],
         each["problem"].is_null() ? "" : "unavailable: " + each["problem"].get<std::string>()});
  }
  for (const Json& each : server["clients"]) {
    rows.push_back(
        {"  client", each["id"], each["peer"],
         fmt::format("{} {} since {:%F %T}", each["writable"].get<bool>() ? "using" : "reading",
                     export_text(each["export"]), fmt::localtime(each["since"].get<time_t>()))});
  }
  for (const Json& each : server["jobs"]) {
    std::string job = each["command"];
    if (!each["process"].is_null()) job += " with pid " + each["process"].dump();
    std::string state = each["image"];
    if (!each["total"].is_null())
      state += fmt::format(", {} of {}", human_size(each["done"]), human_size(each["total"]));
    if (!each["problem"].is_null()) state += ", stalled: " + each["problem"].get<std::string>();
    rows.push_back({"  job", each["id"], job, state});
  }
  fmt::print("server with pid {}\n", server["pid"].dump());
  if (!rows.empty()) print_table(std::move(rows));
}

// The server of a device has its row already, so it is shown again only for its jobs.
bool is_worth_showing(const Json& server, const Json& attachments) {
  return !server["jobs"].empty() || std::ranges::none_of(attachments, [&](const Json& attachment) {
    return attachment["server"].is_object() && attachment["server"]["pid"] == server["pid"];
  });
}

class ListCommand final : public Command {
 public:
  std::string name() const override { return "list"; }
  std::string summary() const override {
    return "Show attached devices, mounts, and servers with their clients and jobs";
  }

  void declare(Arguments& arguments) override { arguments.add(json_option(json_)); }

  int run(const Arguments& /*arguments*/) override {
    Json report{{"attachments", Json::array()}, {"mounts", Json::array()}};
    for (const RecordedAttachment& each : recorded_attachments())
      report["attachments"].push_back(json_of_attachment(each));
    for (const MountPoint& point : MountPoint::all())
      report["mounts"].push_back(json_of_mount(point));
    const Json servers = control::list_servers();
    if (json_) {
      report["servers"] = servers;
      print_json(report);
      return 0;
    }
    std::vector<TableRow> rows{{"WHERE", "SOURCE", "PART", "MODE", "SERVER"}};
    for (const Json& entries : report)
      std::ranges::transform(entries, std::back_inserter(rows), row_of_entry);
    bool has_printed = rows.size() > 1;
    if (has_printed) print_table(std::move(rows));
    for (const Json& server : servers) {
      if (!is_worth_showing(server, report["attachments"])) continue;
      if (std::exchange(has_printed, true)) fmt::print("\n");
      print_server(server);
    }
    if (!has_printed) log::info("nothing is attached, and this user has no mount and no server");
    return 0;
  }

 private:
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_list_command() { return std::make_unique<ListCommand>(); }

}  // namespace diskport
