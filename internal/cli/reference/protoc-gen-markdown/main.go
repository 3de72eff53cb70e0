// Command protoc-gen-markdown is the plugin with which buf writes the reference of placer.v1.
package main

import (
	"fmt"
	"strings"

	"google.golang.org/protobuf/compiler/protogen"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/pluginpb"

	"github.com/placer/placer/internal/cli/reference"
)

const public = "placer.v1"

func main() {
	protogen.Options{}.Run(func(plugin *protogen.Plugin) error {
		plugin.SupportedFeatures = uint64(pluginpb.CodeGeneratorResponse_FEATURE_PROTO3_OPTIONAL)
		var files []*protogen.File
		for _, file := range plugin.Files {
			if file.Generate && file.Desc.Package() == public {
				files = append(files, file)
			}
		}
		if len(files) == 0 {
			return nil
		}
		_, err := plugin.NewGeneratedFile("grpc.md", "").Write([]byte(describe(files)))
		return err
	})
}

type page struct{ *reference.Page }

func describe(files []*protogen.File) string {
	p := page{reference.NewPage("gRPC: "+public, "the .proto files")}
	p.Prose("To generate a client, use the files in [proto/placer/v1](../../proto/placer/v1).")
	for _, file := range files {
		for _, service := range file.Services {
			p.service(service)
		}
	}
	p.Heading(2, "Messages")
	for _, file := range files {
		p.types(file.Messages, file.Enums)
	}
	return p.String()
}

func (p page) service(service *protogen.Service) {
	p.Heading(2, service.GoName)
	p.Prose(text(service.Comments))
	var rows [][]string
	for _, m := range service.Methods {
		level := ""
		if l := m.Desc.Options().(*descriptorpb.MethodOptions).GetIdempotencyLevel(); l != descriptorpb.MethodOptions_IDEMPOTENCY_UNKNOWN {
			level = "`" + l.String() + "`"
		}
		rows = append(rows, []string{
			m.GoName, stream(m.Desc.IsStreamingClient(), m.Input) + " → " + stream(m.Desc.IsStreamingServer(), m.Output),
			level, reference.Escape(text(m.Comments)),
		})
	}
	p.Table([]string{"Call", "Messages", "idempotency_level", "Meaning"}, rows)
}

func stream(streams bool, message *protogen.Message) string {
	if streams {
		return "stream " + reference.Link(message.GoIdent.GoName)
	}
	return reference.Link(message.GoIdent.GoName)
}

func (p page) types(messages []*protogen.Message, enums []*protogen.Enum) {
	for _, enum := range enums {
		p.Heading(3, enum.GoIdent.GoName)
		p.Prose(text(enum.Comments))
		var rows [][]string
		for _, value := range enum.Values {
			rows = append(rows, []string{fmt.Sprintf("`%s`", value.Desc.Name()), reference.Escape(text(value.Comments))})
		}
		p.Table([]string{"Value", "Meaning"}, rows)
	}
	for _, message := range messages {
		if message.Desc.IsMapEntry() {
			continue
		}
		p.Heading(3, message.GoIdent.GoName)
		p.Prose(text(message.Comments))
		var rows [][]string
		for _, field := range message.Fields {
			rows = append(rows, []string{fmt.Sprintf("`%s`", field.Desc.Name()), typeOf(field), reference.Escape(text(field.Comments))})
		}
		if p.Table([]string{"Field", "Type", "Meaning"}, rows); len(rows) == 0 {
			p.Prose("It has no fields.")
		}
		p.types(message.Messages, message.Enums)
	}
}

func typeOf(field *protogen.Field) string {
	name := field.Desc.Kind().String()
	if field.Message != nil {
		name = reference.Link(field.Message.GoIdent.GoName)
	} else if field.Enum != nil {
		name = reference.Link(field.Enum.GoIdent.GoName)
	}
	switch {
	case field.Desc.IsMap():
		return fmt.Sprintf("map from %s to %s", typeOf(field.Message.Fields[0]), typeOf(field.Message.Fields[1]))
	case field.Desc.IsList():
		return "repeated " + name
	case field.Desc.HasOptionalKeyword():
		return "optional " + name
	case field.Oneof != nil:
		return fmt.Sprintf("%s, one of `%s`", name, field.Oneof.Desc.Name())
	}
	return name
}

// text gives comments without the space that follows each "//".
func text(comments protogen.CommentSet) string {
	return strings.TrimSpace(strings.ReplaceAll("\n"+string(comments.Leading+comments.Trailing), "\n ", "\n"))
}
