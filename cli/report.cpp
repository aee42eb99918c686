#include "cli/report.h"

#include <fmt/chrono.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "io/base/text.h"

namespace diskport {
namespace {

// Keeps a time from a damaged image within the years that gmtime() can represent.
constexpr uint64_t kTimeMask = 0xf'ffff'ffff;

// NOLINTBEGIN(misc-no-recursion): reports are built here and are a few levels deep

Json with_valid_utf8(const Json& value) {
  if (value.is_string()) return valid_utf8(value.get_ref<const std::string&>());
  if (!value.is_structured()) return value;
  Json copy = value.is_array() ? Json::array() : Json::object();
  for (const auto& item : value.items()) {
    if (value.is_array()) {
      copy.push_back(with_valid_utf8(item.value()));
    } else {
      copy[valid_utf8(item.key())] = with_valid_utf8(item.value());
    }
  }
  return copy;
}

std::string scalar_text(const std::string& key, const Json& value) {
  if (value.is_string()) return printable(value.get_ref<const std::string&>());
  if (value.is_boolean()) return value.get<bool>() ? "yes" : "no";
  if (key == "table-size") return value.dump() + " clusters";
  if (value.is_number_unsigned() && (key.ends_with("size") || key.ends_with("bytes"))) {
    return size_text(value.get<uint64_t>());
  }
  if (key == "cr3") return fmt::format("{:#x}", value.get<uint64_t>());
  if (key == "date-sec")
    return fmt::format("{} ({:%F %T} UTC)", value.dump(),
                       fmt::gmtime(static_cast<time_t>(value.get<uint64_t>() & kTimeMask)));
  return value.dump();
}

// The first line starts with `lead`, and the others with the same number of spaces.
void print_fields(const Json& object, std::string lead) {
  const std::string indent(lead.size(), ' ');
  for (const auto& field : object.items()) {
    // qemu-img's JSON nests these fields in "data". That is left out for human readers.
    if (field.key() == "format-specific") {
      print_fields(field.value().at("data"), indent);
      continue;
    }
    const Json& value = field.value();
    if (value.is_structured() && value.empty()) continue;
    std::string label = printable(field.key());
    if (label.find('/') == std::string::npos) std::ranges::replace(label, '-', ' ');
    fmt::print("{}{}:{}\n", std::exchange(lead, indent), label,
               value.is_structured() ? "" : " " + scalar_text(field.key(), value));
    if (value.is_object()) print_fields(value, indent + "  ");
    if (!value.is_array()) continue;
    for (const Json& element : value) {
      if (element.is_object()) {
        print_fields(element, indent + "  - ");
      } else {
        fmt::print("{}  - {}\n", indent, scalar_text("", element));
      }
    }
  }
}

// NOLINTEND(misc-no-recursion)

}  // namespace

std::string counted(uint64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

Json text_or_null(std::string_view text) { return text.empty() ? Json() : Json(text); }

void print_json(const Json& report) {
  fmt::print("{}\n", with_valid_utf8(report).dump(2, ' ', /*ensure_ascii=*/true));
}

void print_for_people(const Json& report) { print_fields(report, ""); }

}  // namespace diskport
